"""The solver for shifted systems of Dohr, Kahle, Rogovs and Swierczynski (“the paper”)."""
