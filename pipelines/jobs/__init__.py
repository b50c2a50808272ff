"""Each module holds the job behind one command, or a part that several jobs share."""
