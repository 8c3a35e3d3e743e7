"""Foundations that know no physics: checks, statuses, batching and linear algebra."""
