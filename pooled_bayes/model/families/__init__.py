"""The laws of an individual response, a file each. `registry` lists them."""
