"""One form of semidefinite program, with two back ends."""
