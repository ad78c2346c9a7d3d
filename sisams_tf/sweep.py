"""`python -m sisams_tf.sweep`."""

from sisams_tf.commands.sweep import main

if __name__ == "__main__":
    raise SystemExit(main())
