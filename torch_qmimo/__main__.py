"""`python -m torch_qmimo`, which is also how `torchrun -m` starts the command line."""

from torch_qmimo.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
