"""`python -m sisams_tf.export`."""

from sisams_tf.commands.export import main

if __name__ == "__main__":
    raise SystemExit(main())
