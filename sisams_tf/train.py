"""`python -m sisams_tf.train`."""

from sisams_tf.commands.train import main

if __name__ == "__main__":
    raise SystemExit(main())
