"""What follows an estimate: its intervals, and the result that users see."""
