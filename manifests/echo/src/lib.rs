//! An example service and its client.
