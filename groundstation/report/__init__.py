"""What a plan or a flight leaves for people and other programs: HTML, SVG and CSV."""
