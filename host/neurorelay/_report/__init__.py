"""`report`: a grid of columns of time, a pure function of each piece of it, and a page."""
