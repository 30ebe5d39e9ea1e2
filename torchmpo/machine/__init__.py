"""What the job runs on: processes, devices and memory."""
