"""The closed loop: rules that watch the live samples, and stimulate."""
