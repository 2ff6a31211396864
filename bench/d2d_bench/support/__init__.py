"""What evaluations, reports and the paper share."""
