"""Train a model: `python train.py data=table data.path=runs.csv data.target=drag`."""

import sys

from vkoga2l.commands.main import main

# Shell completion looks for the words @hydra.main in this file. The call is in vkoga2l.commands.train.
if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
