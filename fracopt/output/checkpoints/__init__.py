"""When checkpoints are written, and what each kind of run keeps in one."""
