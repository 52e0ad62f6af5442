"""What an estimate or a posterior can do."""
