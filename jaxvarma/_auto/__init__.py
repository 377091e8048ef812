"""The models that `auto` chooses among, and its checks of them."""
