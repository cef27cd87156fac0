"""What every package needs: arrays, tasks, and the declaration of what a class stores."""
