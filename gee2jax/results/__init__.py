"""The classes that users are given. Their methods call `postestimation` and `reporting`."""
