"""Problems, learners and delays chosen by name, as the command line and studies do."""
