"""The one door from a public object to the object that does its work.

A public class checks arguments and delegates. Code that is handed one by the user opens it here,
once, and passes the inner object on. So public classes show only what is promised.
"""

from typing import Protocol


class Front[T](Protocol):
    def __behind__(self) -> T: ...


def behind[T](front: Front[T]) -> T:
    return front.__behind__()
