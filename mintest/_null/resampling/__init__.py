"""The resampling schemes, and the algebra that makes their draws cheap."""
