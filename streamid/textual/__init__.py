"""Text as users and their tools write it, for the stages that read it in and write it out."""
