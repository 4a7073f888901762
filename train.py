"""The same as `gpa train`. configs/train.yaml has the options."""

from gpa.cli.train import main

if __name__ == "__main__":
    main()
