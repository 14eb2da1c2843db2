from ipfsurv.cli.parser import build_parser

PARSERS = build_parser()._subparsers._group_actions[0].choices
"""By command."""
