"""From positions to answers: visits, occupancy, queues, heat and alerts. No I/O, as in every stage."""
