import sys

from ipfsurv.cli import main

sys.exit(main())
