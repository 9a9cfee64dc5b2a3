"""The distributed form: topics, ingest, frames, the Faust app, checkpoints and the output consumers."""
