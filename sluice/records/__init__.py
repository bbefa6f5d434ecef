"""What reads the record of `--record`: its files and lines, the sums of usage, and replays."""
