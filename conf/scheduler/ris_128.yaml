name: ris
ris_elements: 128
