"""`python -m nanotwin`, for machines whose PATH lacks the `nanotwin` command."""

from nanotwin.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
