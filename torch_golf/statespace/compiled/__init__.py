"""The sequential CPU engine: Kalman steps traced, differentiated, and compiled by LLVM."""
