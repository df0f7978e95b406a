"""The folder's names, record, locks and checksums."""
