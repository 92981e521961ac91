"""Whether the verdict can name the wrong person, and how often it withholds the right one."""
