"""Estimators in the manner of scikit-learn and nilearn. They run the workflows of the commands in a folder of their
own."""
