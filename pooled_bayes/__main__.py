"""Run the command as ``python -m pooled_bayes``."""

from pooled_bayes.cli.main import main

if __name__ == "__main__":
    main()
