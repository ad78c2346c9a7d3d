"""`python -m sisams_tf.plot`."""

from sisams_tf.commands.plot import main

if __name__ == "__main__":
    raise SystemExit(main())
