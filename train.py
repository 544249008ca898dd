"""The same as `mrsbench train`, for example: python train.py model=bcnn data=rat94t"""

import sys

from mrsbench.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
