"""The Dataflow Flex Template."""
