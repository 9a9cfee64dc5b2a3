"""The whole station as it is now: the latest twins, the rules that compare packs, roll-ups and alert outlets."""
