"""What puts a run on a Ray cluster: the cluster files, and the script to submit."""
