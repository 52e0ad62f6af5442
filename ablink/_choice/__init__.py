"""Which covariance and how many neighbours the data ask for, whatever the response."""
