"""What every room needs: checks of arguments, statuses, the words of options, and safe output."""
