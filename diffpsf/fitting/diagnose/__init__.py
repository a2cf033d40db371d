"""The decisions on whether a finished bead fit can be trusted, and the messages that say why not."""
