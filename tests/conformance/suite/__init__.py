"""The conformance suite, which `../run` runs on an app that follows `../README.md`."""
