name: ris
