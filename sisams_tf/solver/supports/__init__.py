"""What several methods do to a support: reweight it, merge its atoms or drop them. Nothing here knows of rounds."""
