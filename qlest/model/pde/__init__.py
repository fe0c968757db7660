"""PDEs in two variables: their reading and their structure."""
