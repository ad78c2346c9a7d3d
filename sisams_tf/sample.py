"""`python -m sisams_tf.sample`."""

from sisams_tf.commands.sample import main

if __name__ == "__main__":
    raise SystemExit(main())
