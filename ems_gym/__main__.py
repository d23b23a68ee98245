"""Run the ``ems-gym`` command line as ``python -m ems_gym``."""

from ems_gym.cli import main

if __name__ == "__main__":
    main()
