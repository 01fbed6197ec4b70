"""`python -m vkoga2l`, which is also what torchrun can start."""

from vkoga2l.commands.main import main

if __name__ == "__main__":
    main()
