"""From rejections to evidence: rates, scores, charts and run lengths."""
