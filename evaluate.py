"""The same as `gpa evaluate`. configs/evaluate.yaml has the options."""

from gpa.cli.evaluate import main

if __name__ == "__main__":
    main()
