import sys

from bids_eegfmri.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
