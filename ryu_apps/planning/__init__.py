"""What admission and recovery both need: pre-emption, and the migrations of a plan."""
