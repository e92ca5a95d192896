# The paper's radio, which the defaults describe: Shannon's rate, and radiated energy only.
{}
