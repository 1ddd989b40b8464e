"""``python -m oomi_gym`` is the ``oomi-gym`` command."""

from oomi_gym.cli import main

if __name__ == "__main__":
    main()
