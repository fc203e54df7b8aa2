import sys

from jaxeda.cli import main

sys.exit(main())
