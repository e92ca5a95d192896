name: ris
ris_elements: 64
