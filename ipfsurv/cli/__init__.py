"""The ipfsurv command."""
